import { ConfigurableModuleBuilder } from '@nestjs/common';

export interface ScopeModuleOptions {
  /** How long requests and tasks may go on once shutdown begins. 25 seconds by default. */
  shutdownGraceMs?: number;
}

export const {
  ConfigurableModuleClass: ConfigurableScopeModule,
  MODULE_OPTIONS_TOKEN: SCOPE_OPTIONS,
} = new ConfigurableModuleBuilder<ScopeModuleOptions>()
  .setClassMethodName('forRoot')
  .setExtras({}, (definition) => ({
    ...definition,
    global: true,
    exports: [...(definition.providers ?? [])],
  }))
  .build();
