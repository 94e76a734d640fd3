// The application as it ships.
import { AppModule } from '../../src/app.module.js';
import { expose } from '../shared/expose.js';
import { start } from './start.js';

await start({ imports: [AppModule] });
expose();
