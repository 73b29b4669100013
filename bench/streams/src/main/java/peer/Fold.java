package peer;

import static java.nio.charset.StandardCharsets.UTF_8;

import hookfold.Event;
import hookfold.OrderEvent;
import hookfold.OrderState;
import hookfold.RawPosition;
import hookfold.UserEvent;
import hookfold.UserState;
import java.io.IOException;
import java.io.UncheckedIOException;
import java.nio.ByteBuffer;
import java.security.MessageDigest;
import java.security.NoSuchAlgorithmException;
import java.time.Duration;
import java.time.Instant;
import java.util.UUID;
import org.apache.avro.io.BinaryDecoder;
import org.apache.avro.io.DecoderFactory;
import org.apache.kafka.streams.processor.api.ContextualProcessor;
import org.apache.kafka.streams.processor.api.ProcessorContext;
import org.apache.kafka.streams.processor.api.Record;
import org.apache.kafka.streams.state.KeyValueStore;

/** Parses, deduplicates and folds, with one read and at most one write of the store for each record. */
final class Fold extends ContextualProcessor<byte[], byte[], byte[], byte[]> {
  private static final long WINDOW_MS = Duration.ofDays(30).toMillis();

  private final Codec<Event> events = new Codec<>(new Event());
  private final Codec<OrderEvent> orderEvents = new Codec<>(new OrderEvent());
  private final Codec<UserEvent> userEvents = new Codec<>(new UserEvent());
  private final Codec<OrderState> orders = new Codec<>(new OrderState());
  private final Codec<UserState> users = new Codec<>(new UserState());
  private KeyValueStore<byte[], byte[]> store;
  private MessageDigest sha256;
  private BinaryDecoder decoder;

  @Override
  public void init(ProcessorContext<byte[], byte[]> context) {
    super.init(context);
    store = context.getStateStore(Job.STORE);
    try {
      sha256 = MessageDigest.getInstance("SHA-256");
    } catch (NoSuchAlgorithmException error) {
      throw new IllegalStateException(error);
    }
  }

  @Override
  public void process(Record<byte[], byte[]> raw) {
    var event = new Event();
    event.setSource(header(raw, "source"));
    event.setProvider(header(raw, "provider"));
    event.setReceivedAt(Instant.ofEpochMilli(Long.parseLong(header(raw, "received_at"))));
    var position = context().recordMetadata().orElseThrow();
    event.setRaw(new RawPosition(position.partition(), position.offset()));
    String identity;
    try {
      identity = Bodies.read(raw.value(), event);
    } catch (IOException | RuntimeException unreadable) {
      context().forward(raw, "dead-letter");
      return;
    }
    try {
      deduplicate(raw, event, identity);
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }

  private void deduplicate(Record<byte[], byte[]> raw, Event event, String identity) throws IOException {
    sha256.update(raw.key());
    var id = ByteBuffer.wrap(sha256.digest(identity.getBytes(UTF_8)));
    boolean isUser = event.getUser() != null;
    byte[] payload = isUser ? userEvents.encode(event.getUser()) : orderEvents.encode(event.getOrder());
    long meaning = ByteBuffer.wrap(sha256.digest(payload)).getLong();
    var now = new Entity.Seen(id.getLong(), id.getLong(), meaning, event.getReceivedAt().toEpochMilli());

    var entity = Entity.read(store.get(raw.key()));
    entity.seen.removeIf(seen -> now.at() - seen.at() > WINDOW_MS);
    for (var seen : entity.seen) {
      if (seen.idHigh() == now.idHigh() && seen.idLow() == now.idLow()) {
        if (seen.meaning() != meaning) {
          context().forward(raw, "dead-letter");
        }
        return;
      }
    }
    entity.seen.add(now);
    event.setEventId(new UUID(now.idHigh(), now.idLow()).toString());
    context().forward(new Record<>(raw.key(), events.encode(event), raw.timestamp()), "events");

    byte[] revised;
    if (isUser) {
      var state = entity.state.length == 0 ? new UserState() : users.decode(datum(entity));
      revised = States.foldUser(entity, state, event) ? users.encode(state) : null;
    } else {
      var state = entity.state.length == 0 ? new OrderState() : orders.decode(datum(entity));
      revised = States.foldOrder(entity, state, event) ? orders.encode(state) : null;
    }
    if (revised != null) {
      entity.state = revised;
      context().forward(new Record<>(raw.key(), revised, raw.timestamp()), isUser ? "user-state" : "order-state");
    }
    store.put(raw.key(), entity.write());
  }

  private BinaryDecoder datum(Entity entity) {
    int length = entity.state.length - Codec.FRAME_BYTES;
    decoder = DecoderFactory.get().binaryDecoder(entity.state, Codec.FRAME_BYTES, length, decoder);
    return decoder;
  }

  private static String header(Record<byte[], byte[]> raw, String name) {
    return new String(raw.headers().lastHeader(name).value(), UTF_8);
  }
}
