import { HttpException } from '@nestjs/common';

/** Each is loaded only by an application that has that transport, and so has the package. */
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
 * Gives an `HttpException` the class whose reason the transport passes on. Nest would answer it
 * with "Internal server error". Any other error stays as it is.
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
