import config from './jest.config.js';

/** The specs that start processes, stop servers or wait for clocks. @type {import('jest').Config} */
export default { ...config, testRegex: '\\.slow-spec\\.ts$' };
