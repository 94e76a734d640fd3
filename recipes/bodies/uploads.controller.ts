import {
  Controller,
  ParseFilePipe,
  Post,
  UploadedFile,
  UseInterceptors,
} from '@nestjs/common';
import { FileInterceptor } from '@nestjs/platform-express';
import { ApiConsumes } from '@nestjs/swagger';
import type {} from 'multer'; // declares Express.Multer

@Controller('v1/uploads')
export class UploadsController {
  @Post()
  @ApiConsumes('multipart/form-data')
  @UseInterceptors(
    FileInterceptor('file', {
      limits: { fileSize: 500_000, fields: 0 },
      defParamCharset: 'utf8', // or a name such as résumé.pdf is read as Latin-1
    }),
  )
  upload(@UploadedFile(new ParseFilePipe()) file: Express.Multer.File): {
    name: string;
    bytes: number;
  } {
    return { name: file.originalname, bytes: file.size };
  }
}
