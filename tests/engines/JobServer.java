import java.util.List;
import org.apache.beam.model.pipeline.v1.RunnerApi;
import org.apache.beam.runners.flink.FlinkJobInvoker;
import org.apache.beam.runners.flink.FlinkJobServerDriver;
import org.apache.beam.runners.flink.FlinkPipelineOptions;
import org.apache.beam.runners.flink.FlinkPipelineRunner;
import org.apache.beam.runners.jobsubmission.JobInvocation;
import org.apache.beam.runners.jobsubmission.PortablePipelineRunner;
import org.apache.beam.vendor.guava.v32_1_2_jre.com.google.common.util.concurrent.ListeningExecutorService;

/**
 * Beam's Flink job server, except that it uploads no jars. The stock one sends its whole class path
 * with every job, which takes longer than most tests, and this cluster already has those jars.
 */
public class JobServer {
  public static void main(String[] args) {
    var config = FlinkJobServerDriver.parseArgs(args);
    String confDir = System.getenv("FLINK_CONF_DIR");
    FlinkJobInvoker invoker =
        new FlinkJobInvoker(config) {
          @Override
          protected JobInvocation createJobInvocation(
              String id,
              String token,
              ListeningExecutorService executor,
              RunnerApi.Pipeline pipeline,
              FlinkPipelineOptions options,
              PortablePipelineRunner uploading) {
            var runner = new FlinkPipelineRunner(options, confDir, List.of());
            return super.createJobInvocation(id, token, executor, pipeline, options, runner);
          }
        };
    FlinkJobServerDriver.fromConfig(config, () -> invoker).run();
  }
}
