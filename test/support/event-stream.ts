import { once } from 'node:events';
import { get, type IncomingMessage } from 'node:http';

export interface ServerEvent {
  event: string;
  id?: number;
  data: unknown;
}

/** Opens a stream of server-sent events and gathers them as they come. */
export async function openStream(
  url: string,
  headers: Record<string, string> = {},
) {
  const request = get(url, { headers, agent: false });
  const [response]: IncomingMessage[] = await once(request, 'response');
  let text = '';
  response.setEncoding('utf8').on('data', (data) => (text += data));
  response.on('error', () => {});
  const events = () =>
    [...text.matchAll(/^(?:id: (\d+)\n)?event: (\w+)\ndata: (.*)\n\n/gm)].map(
      ([, id, event, data]): ServerEvent => ({
        event,
        id: id ? Number(id) : undefined,
        data: JSON.parse(data),
      }),
    );
  return {
    response,
    text: () => text,
    events,
    chunks: () =>
      events().flatMap(({ event, data }) => (event === 'chunk' ? [data] : [])),
    ended: new Promise<ServerEvent[]>((resolve) =>
      response.on('close', () => resolve(events())),
    ),
    close: () => void request.destroy(),
  };
}
