/** The token of the application's name. `CoreModule` provides it, so inject it as optional. */
export const APP_NAME = Symbol('APP_NAME');

export const DEFAULT_APP_NAME = 'nest-tasks-starter';
