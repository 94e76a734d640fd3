export * from './grpc-client.error.js';
export * from './grpc-client.module.js';
export type {
  GrpcCallOptions,
  GrpcClientOptions,
  GrpcMetadata,
} from './grpc-client.options.js';
export * from './grpc-client.service.js';
