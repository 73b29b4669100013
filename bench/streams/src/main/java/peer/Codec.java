package peer;

import java.io.ByteArrayOutputStream;
import java.io.IOException;
import java.nio.ByteBuffer;
import java.nio.ByteOrder;
import org.apache.avro.SchemaNormalization;
import org.apache.avro.io.BinaryEncoder;
import org.apache.avro.io.DatumReader;
import org.apache.avro.io.Decoder;
import org.apache.avro.io.EncoderFactory;
import org.apache.avro.specific.SpecificDatumReader;
import org.apache.avro.specific.SpecificDatumWriter;
import org.apache.avro.specific.SpecificRecordBase;

/** Avro single-object encoding of one record type, with its writer, reader and buffers reused. */
final class Codec<T extends SpecificRecordBase> {
  static final int FRAME_BYTES = 10;

  private final ByteArrayOutputStream buffer = new ByteArrayOutputStream(1024);
  private final BinaryEncoder encoder = EncoderFactory.get().binaryEncoder(buffer, null);
  private final SpecificDatumWriter<T> writer;
  private final DatumReader<T> reader;
  private final byte[] frame;

  Codec(T sample) {
    var schema = sample.getSchema();
    writer = new SpecificDatumWriter<>(schema, sample.getSpecificData());
    reader = new SpecificDatumReader<>(schema, schema, sample.getSpecificData());
    frame = ByteBuffer.allocate(FRAME_BYTES).order(ByteOrder.LITTLE_ENDIAN)
        .putShort((short) 0x01c3).putLong(SchemaNormalization.parsingFingerprint64(schema)).array();
  }

  byte[] encode(T value) throws IOException {
    buffer.reset();
    buffer.write(frame);
    writer.write(value, encoder);
    encoder.flush();
    return buffer.toByteArray();
  }

  T decode(Decoder datum) throws IOException {
    return reader.read(null, datum);
  }
}
