import { IsBoolean, IsDate, IsInt } from 'class-validator';

export class TodoChanged {
  @IsInt()
  id: number;

  @IsBoolean()
  completed: boolean;

  @IsDate()
  changedAt: Date;

  constructor(fields: TodoChanged) {
    Object.assign(this, fields);
  }
}
