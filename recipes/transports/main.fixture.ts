import { Module } from '@nestjs/common';
import { serve } from '../../src/serve.js';
import { coreImports } from '../../test/support/core.js';
import { ProbeModule } from '../support/probe.js';
import { GraphqlModule } from './graphql.module.js';
import { ReportsGateway } from './reports.gateway.js';
import { TcpModule } from './tcp.module.js';
import { WsSetup } from './ws.setup.js';

Reflect.getMetadata('providers', TcpModule)[1].useValue = Number(
  process.env.TCP_PORT,
);

@Module({
  imports: [...coreImports(), ProbeModule, GraphqlModule, TcpModule],
  providers: [ReportsGateway, WsSetup],
})
class AppModule {}

await serve(AppModule);
