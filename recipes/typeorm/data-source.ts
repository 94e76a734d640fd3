import { DataSource, type DataSourceOptions } from 'typeorm';
import { CreateNotes1800000000000, Note } from './note.entity.js';

export const options = {
  type: 'postgres',
  entities: [Note],
  migrations: [CreateNotes1800000000000],
} satisfies DataSourceOptions;

/** For the command line. */
export default new DataSource({ ...options, url: process.env.DATABASE_URL });
