import { defineConfig } from 'prisma/config';

// A schema of its own, or `migrate dev` takes the starter's tables for drift and asks for a reset.
const url = URL.parse(process.env.DATABASE_URL ?? '');
url?.searchParams.set('schema', 'app');

export default defineConfig({
  schema: 'schema.prisma',
  datasource: { url: url?.href },
});
