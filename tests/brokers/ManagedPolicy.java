import java.util.List;
import java.util.Map;
import org.apache.kafka.common.errors.PolicyViolationException;
import org.apache.kafka.server.policy.CreateTopicPolicy;

/** Makes a broker refuse topic settings, as managed clusters do. */
public final class ManagedPolicy implements CreateTopicPolicy {
    private static final List<String> FORBIDDEN =
            List.of("min.insync.replicas", "min.compaction.lag.ms", "max.compaction.lag.ms");

    @Override
    public void validate(RequestMetadata request) {
        Map<String, String> settings = request.configs();
        boolean isKafkasOwn = request.topic().startsWith("__");
        boolean keepsForEver = "-1".equals(settings.get("retention.ms"));
        if (!isKafkasOwn && (keepsForEver || FORBIDDEN.stream().anyMatch(settings::containsKey))) {
            throw new PolicyViolationException("not on this plan");
        }
    }

    @Override
    public void configure(Map<String, ?> settings) {}

    @Override
    public void close() {}
}
