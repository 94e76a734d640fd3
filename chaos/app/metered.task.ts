import { Injectable } from '@nestjs/common';
import { Task } from '../../src/background-task/index.js';
import { HttpClient } from '../../src/http-client/index.js';
import { now } from '../clock.js';
import { Witness } from './witness.service.js';
import { WORK_OPTIONS, type Work } from './work.task.js';

/** Has a shared rate limit for each partition. */
@Injectable()
export class MeteredClient {
  constructor(private readonly http: HttpClient) {}

  async call(label: string, partition: string): Promise<void> {
    await this.http.get('/{label}/metered', {
      params: { label },
      partition,
      headers: {
        'x-partition': partition,
        'x-pid': String(process.pid),
        'x-asked-at': String(now()),
      },
    });
  }
}

@Task({ name: 'chaos.metered', ...WORK_OPTIONS })
export class MeteredTask {
  constructor(
    private readonly witness: Witness,
    private readonly client: MeteredClient,
  ) {}

  async run({ label, key }: Work): Promise<string> {
    this.witness.saw('start', label);
    await this.client.call(label, key);
    this.witness.saw('end', label);
    return label;
  }
}
