import { parseSettings } from './parse-settings.js';
import { IsOneOf, IsWholeNumber } from './setting.decorators.js';
import { Settings } from './settings.js';

class MailSettings {
  @IsWholeNumber(1, 5)
  MAIL_RETRIES: number = 2;

  @IsOneOf('none', 'STARTTLS')
  MAIL_SECURITY: string = 'none';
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

  it('takes choices, schemes and origins in any case', () => {
    const [settings, mail] = parseSettings([Settings, MailSettings], {
      NODE_ENV: 'Production',
      ROLE: 'Worker',
      LOG_LEVEL: 'INFO',
      DATABASE_URL: 'Postgres://app:100%@/app?host=/tmp',
      REDIS_URL: 'REDISS://:Secret@cache',
      API_KEYS: 'ops:Admin:Secret',
      CORS_ORIGINS: 'HTTPS://App.example, http://localhost:5173',
      MAIL_SECURITY: 'StartTls',
    });
    expect(settings).toMatchObject({
      isProduction: true,
      ROLE: 'worker',
      LOG_LEVEL: 'info',
      DATABASE_URL: 'Postgres://app:100%@/app?host=/tmp',
      REDIS_URL: 'rediss://:Secret@cache',
      CORS_ORIGINS: ['https://app.example', 'http://localhost:5173'],
    });
    expect(mail).toMatchObject({ MAIL_SECURITY: 'STARTTLS' });
  });

  it("leaves a team's own NODE_ENV as it is", () => {
    expect(parseSettings([Settings], { NODE_ENV: 'QA' })).toMatchObject([
      { NODE_ENV: 'QA', isProduction: false },
    ]);
  });

  it.each([
    ['NODE_ENV', '"production"', 'a name alone'],
    ['NODE_ENV', 'Production.', 'a name alone'],
    ['NODE_ENV', 'production#live', 'a name alone'],
    ['REDIS_URL', 'cache:6379', 'a URL that starts with redis://'],
    ['REDIS_URL', 'redis://:ab#cd@cache', 'a well-formed URL'],
    ['REDIS_URL', 'redis://app:12#cd@cache', 'a well-formed URL'],
  ])('refuses %s=%s', (name, value, expected) => {
    expect(() => parseSettings([Settings], { [name]: value })).toThrow(
      `${name} must be ${expected}`,
    );
  });

  it('needs a database in production', () => {
    expect(() => parseSettings([Settings], { NODE_ENV: 'production' })).toThrow(
      'DATABASE_URL must be set in production',
    );
  });
});
