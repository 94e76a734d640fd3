import { HttpException } from '@nestjs/common';

/** Each transport's package and exception class. The packages are optional, so they are imported on demand. */
const EXCEPTIONS: Record<string, [string, string] | undefined> = {
  ws: ['@nestjs/websockets', 'WsException'],
  rpc: ['@nestjs/microservices', 'RpcException'],
};

/** What the client of a gateway or a microservice is told of an `HttpException`. */
export function errorReply(exception: HttpException): object {
  return {
    status: 'error',
    statusCode: exception.getStatus(),
    message: exception.message,
  };
}

/**
 * Turns an `HttpException` into the transport's own exception, whose reason reaches the client. Nest
 * would otherwise answer "Internal server error". Any other error is returned as it is.
 */
export async function toTransportError(
  transport: string,
  error: unknown,
): Promise<unknown> {
  const exception = EXCEPTIONS[transport];
  if (!exception || !(error instanceof HttpException)) return error;
  const [library, name] = exception;
  const { [name]: TransportException } = await import(library);
  return new TransportException(errorReply(error));
}
