import { EntitySchema } from '@mikro-orm/postgresql';

export const Note = new EntitySchema<{ id: number; text: string }>({
  name: 'Note',
  tableName: 'notes',
  properties: {
    id: { type: 'number', primary: true },
    text: { type: 'text' },
  },
});
