export * from './config.module.js';
export {
  ENVIRONMENT,
  loadEnvironment,
  type Environment,
} from './environment.js';
export {
  HasNoFaults,
  IsList,
  IsOneOf,
  IsRequiredWhen,
  IsUrlOf,
  IsWholeNumber,
  Satisfies,
} from './setting.decorators.js';
export * from './settings.js';
