package example;

import hookfold.Event;
import hookfold.OrderState;
import hookfold.OrderStatus;
import hookfold.UserState;
import java.io.IOException;
import java.time.Duration;
import java.util.List;
import java.util.Map;
import org.apache.kafka.clients.consumer.ConsumerRecord;
import org.apache.kafka.clients.consumer.ConsumerRecords;
import org.apache.kafka.clients.consumer.KafkaConsumer;
import org.apache.kafka.common.serialization.ByteArrayDeserializer;
import org.apache.kafka.common.serialization.StringDeserializer;

/** Prints hookfold's three Avro topics, through classes generated from the schemas. Arguments: BROKERS PREFIX. */
public final class Follow {
  private Follow() {}

  public static void main(String[] arguments) throws IOException {
    if (arguments.length != 2) {
      throw new IllegalArgumentException("give the brokers and the topics' prefix, as in: 127.0.0.1:9092 hookfold");
    }
    String prefix = arguments[1];
    Map<String, Object> settings = Map.of(
        "bootstrap.servers", arguments[0],
        "group.id", prefix + "-java-example",
        // Without this, a consumer also sees what a crashed processor wrote and never committed.
        "isolation.level", "read_committed",
        "auto.offset.reset", "earliest",
        "enable.auto.commit", false);
    try (var consumer = new KafkaConsumer<>(settings, new StringDeserializer(), new ByteArrayDeserializer())) {
      consumer.subscribe(List.of(prefix + ".events", prefix + ".user-state", prefix + ".order-state"));
      while (true) {
        ConsumerRecords<String, byte[]> records = consumer.poll(Duration.ofSeconds(1));
        for (ConsumerRecord<String, byte[]> record : records) {
          // A key is outside text, and must not drive the terminal.
          System.out.println((record.key() + " " + describe(record)).replaceAll("\\p{Cc}", "?"));
        }
        // This commits the position, which lies past a transaction's marker. A record's offset plus one does not.
        consumer.commitSync();
      }
    }
  }

  private static String describe(ConsumerRecord<String, byte[]> record) throws IOException {
    if (record.topic().endsWith(".events")) {
      return "event " + Event.getDecoder().decode(record.value()).getType();
    }
    if (record.topic().endsWith(".user-state")) {
      return "user revision " + UserState.getDecoder().decode(record.value()).getRevision();
    }
    OrderState order = OrderState.getDecoder().decode(record.value());
    if (order.getStatus() != OrderStatus.COMPLETED || order.getPreviousStatus() == OrderStatus.COMPLETED) {
      return "order revision " + order.getRevision();
    }
    String amount = order.getTotal().getAmount().stripTrailingZeros().toPlainString();
    return "order completed for " + amount + " " + order.getTotal().getCurrency();
  }
}
