import { ClientTCP } from '@nestjs/microservices';

export function connect(port: number, token: string): ClientTCP {
  const client = new ClientTCP({ host: '127.0.0.1', port });
  client.setOnDispatchHook((packet) => {
    packet.metadata = { authorization: `Bearer ${token}` };
  });
  return client;
}
