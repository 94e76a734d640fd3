import { expose } from '../shared/expose.js';
import { clientCommands } from '../shared/load.js';

const { UPSTREAM_URL } = process.env;

expose(
  clientCommands(async (id) =>
    (await fetch(`${UPSTREAM_URL}/todos/${id}`)).json(),
  ),
);
