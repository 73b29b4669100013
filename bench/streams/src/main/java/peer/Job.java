package peer;

import java.util.Map;
import java.util.Properties;
import org.apache.kafka.common.serialization.Serdes;
import org.apache.kafka.streams.KafkaStreams;
import org.apache.kafka.streams.Topology;
import org.apache.kafka.streams.state.RocksDBConfigSetter;
import org.apache.kafka.streams.state.Stores;
import org.rocksdb.BlockBasedTableConfig;
import org.rocksdb.Cache;
import org.rocksdb.LRUCache;
import org.rocksdb.Options;
import org.rocksdb.WriteBufferManager;

/** The processor's peer. Its arguments are the brokers, the raw topic, the output prefix and the commit interval. */
public final class Job {
  static final String STORE = "entities";

  /** One bounded cache and write buffer for all partitions, as Kafka's guide to memory management has it. */
  public static final class SharedMemory implements RocksDBConfigSetter {
    private static final Cache CACHE = new LRUCache(256L << 20, -1, false, 0.1);
    private static final WriteBufferManager BUFFERS = new WriteBufferManager(128L << 20, CACHE);

    @Override
    public void setConfig(String store, Options options, Map<String, Object> configs) {
      var tables = (BlockBasedTableConfig) options.tableFormatConfig();
      tables.setBlockCache(CACHE).setCacheIndexAndFilterBlocks(true).setCacheIndexAndFilterBlocksWithHighPriority(true);
      options.setWriteBufferManager(BUFFERS).setTableFormatConfig(tables);
      // Many reads are for a new entity, and this spares them a search of the write buffer.
      options.setMemtablePrefixBloomSizeRatio(0.02).setMemtableWholeKeyFiltering(true);
    }

    @Override
    public void close(String store, Options options) {
    }
  }

  public static void main(String[] args) {
    System.setProperty("org.slf4j.simpleLogger.defaultLogLevel", "warn");
    System.setProperty("org.apache.avro.fastread", "true");
    String prefix = args[2];
    var bytes = Serdes.ByteArray();

    // No record cache: few keys repeat within a commit, and keeping it sorted costs more than it saves.
    var topology = new Topology()
        .addSource("raw", bytes.deserializer(), bytes.deserializer(), args[1])
        .addProcessor("fold", Fold::new, "raw")
        .addStateStore(Stores.keyValueStoreBuilder(Stores.persistentKeyValueStore(STORE), bytes, bytes), "fold");
    for (String sink : new String[] {"events", "user-state", "order-state", "dead-letter"}) {
      topology.addSink(sink, prefix + "." + sink, bytes.serializer(), bytes.serializer(), "fold");
    }

    var settings = new Properties();
    settings.put("application.id", prefix + ".processor");
    settings.put("bootstrap.servers", args[0]);
    settings.put("processing.guarantee", "exactly_once_v2");
    settings.put("commit.interval.ms", args[3]);
    settings.put("poll.ms", args[3]);
    // A second thread does less for each CPU-second.
    settings.put("num.stream.threads", 1);
    settings.put("state.dir", "state");
    settings.put("rocksdb.config.setter", SharedMemory.class);
    settings.put("consumer.max.poll.records", 10_000);
    settings.put("producer.compression.type", "lz4");
    settings.put("producer.batch.size", 262_144);
    settings.put("producer.retry.backoff.ms", 10);
    new KafkaStreams(topology, settings).start();
  }
}
