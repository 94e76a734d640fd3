import { parseSettings } from './parse-settings.js';
import { IsWholeNumber } from './setting.decorators.js';
import { Settings } from './settings.js';

class MailSettings {
  @IsWholeNumber(1, 5)
  MAIL_RETRIES: number = 2;
}

describe('parseSettings', () => {
  it('takes defaults for unset and empty variables, and ignores undeclared ones', () => {
    const [settings] = parseSettings([Settings], {
      PORT: '',
      TASK_CONCURRENCY: ' 4 ',
      OTHER: 'x',
    });
    expect(settings).toMatchObject({
      PORT: 3000,
      TASK_CONCURRENCY: 4,
      listenHost: '127.0.0.1',
    });
    expect(settings).not.toHaveProperty('OTHER');
  });

  it('names the faults of all classes at once', () => {
    const parse = () =>
      parseSettings([Settings, MailSettings], {
        TASK_CONCURRENCY: '1.5',
        MAIL_RETRIES: '9',
      });
    expect(parse).toThrow(
      /TASK_CONCURRENCY must be a whole number.*\n.*MAIL_RETRIES must be/,
    );
  });

  it('needs a database in production', () => {
    expect(() => parseSettings([Settings], { NODE_ENV: 'production' })).toThrow(
      'DATABASE_URL must be set in production',
    );
  });
});
