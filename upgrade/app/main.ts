// The starter with a few more tasks. Every release runs this same source.
import { Module } from '@nestjs/common';
import { AppModule } from '../../src/app.module.js';
import { BackgroundTaskModule } from '../../src/background-task/index.js';
import { serve } from '../../src/serve.js';
import { OrdersController } from './orders.controller.js';
import { TASKS } from './tasks.js';

@Module({
  imports: [
    AppModule,
    BackgroundTaskModule.registerQueue({ name: 'side' }),
    BackgroundTaskModule.registerQueue({ name: 'ticks' }),
    BackgroundTaskModule.registerQueue({ name: 'narrow', concurrency: 1 }),
  ],
  controllers: [OrdersController],
  providers: Object.values(TASKS),
})
class UpgradeModule {}

process.on('disconnect', () => process.kill(process.pid, 'SIGTERM')); // the test has died
await serve(UpgradeModule);
