import { serve } from 'nest-tasks-starter/serve';
import { AppModule } from './app.module.js';

await serve(AppModule);
