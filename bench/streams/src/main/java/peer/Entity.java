package peer;

import java.nio.ByteBuffer;
import java.util.ArrayList;
import java.util.List;

/** One store record: an entity's identities, what set each field of its state, and that state in Avro. */
final class Entity {
  record Seen(long idHigh, long idLow, long meaning, long at) {
  }

  final List<Seen> seen = new ArrayList<>();
  /** For an order, its highest status and whether it went wrong. For a user, each field's event time. */
  long[] stamps = new long[0];
  byte[] state = new byte[0];

  static Entity read(byte[] stored) {
    var entity = new Entity();
    if (stored != null) {
      var in = ByteBuffer.wrap(stored);
      for (int left = in.getInt(); left > 0; left--) {
        entity.seen.add(new Seen(in.getLong(), in.getLong(), in.getLong(), in.getLong()));
      }
      entity.stamps = new long[in.get()];
      for (int i = 0; i < entity.stamps.length; i++) {
        entity.stamps[i] = in.getLong();
      }
      entity.state = new byte[in.remaining()];
      in.get(entity.state);
    }
    return entity;
  }

  byte[] write() {
    var out = ByteBuffer.allocate(5 + 32 * seen.size() + 8 * stamps.length + state.length).putInt(seen.size());
    for (Seen one : seen) {
      out.putLong(one.idHigh).putLong(one.idLow).putLong(one.meaning).putLong(one.at);
    }
    out.put((byte) stamps.length);
    for (long stamp : stamps) {
      out.putLong(stamp);
    }
    return out.put(state).array();
  }
}
