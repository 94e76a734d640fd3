import config from './jest.config.js';

/** The specs that start processes, stop servers, run a compiler or wait for clocks. @type {import('jest').Config} */
export default { ...config, testRegex: '\\.slow-spec\\.ts$' };
