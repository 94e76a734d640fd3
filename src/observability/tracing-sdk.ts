import { Logger } from '@nestjs/common';
import { diag, DiagLogLevel } from '@opentelemetry/api';
import { DEFAULT_APP_NAME, messageOf, withDeadline } from '../common/index.js';
import type { Settings } from '../config/index.js';
import { isTracing, type ApplicationLifetime } from '../scope/index.js';

/** A collector that is down must not hold up a deploy. */
const FLUSH_TIMEOUT_MS = 2000;

/**
 * Loads the OpenTelemetry SDK, if there is a collector to send to and no SDK is registered yet. The
 * SDK reads the other standard `OTEL_` variables itself.
 */
export async function startTracing(
  { OTEL_EXPORTER_OTLP_ENDPOINT: endpoint }: Settings,
  lifetime: ApplicationLifetime,
  name: string = DEFAULT_APP_NAME,
): Promise<void> {
  if (!endpoint || isTracing()) return;
  const [sdk, { OTLPTraceExporter }, resources] = await Promise.all([
    import('@opentelemetry/sdk-trace-node'),
    import('@opentelemetry/exporter-trace-otlp-http'),
    import('@opentelemetry/resources'),
  ]);

  // Without a logger, the SDK keeps quiet about exports that fail.
  const logger = new Logger('Tracing');
  const warn = (problem: unknown): void => logger.warn(messageOf(problem));
  diag.setLogger(
    { error: warn, warn, info: warn, debug: warn, verbose: warn },
    DiagLogLevel.WARN,
  );

  const url = `${endpoint.replace(/\/$/, '')}/v1/traces`;
  const provider = new sdk.NodeTracerProvider({
    resource: resources
      .defaultResource()
      .merge(
        resources.resourceFromAttributes({
          'service.name': name,
        }),
      )
      .merge(resources.detectResources({ detectors: [resources.envDetector] })),
    spanProcessors: [
      new sdk.BatchSpanProcessor(new OTLPTraceExporter({ url })),
    ],
  });
  provider.register();
  lifetime.onShutdown('flush', () =>
    withDeadline(provider.shutdown().catch(warn), FLUSH_TIMEOUT_MS, () =>
      warn('The collector did not take the last spans in time'),
    ),
  );
}
