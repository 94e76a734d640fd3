import { defineConfig } from 'drizzle-kit';

export default defineConfig({
  dialect: 'postgresql',
  schema: 'recipes/drizzle/schema.ts',
  out: 'recipes/drizzle/migrations',
  dbCredentials: { url: process.env.DATABASE_URL ?? '' },
  tablesFilter: ['notes'], // yours: `push` drops the tables that it does not know
});
