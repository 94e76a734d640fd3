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
    FileInterceptor('file', { limits: { fileSize: 500_000, fields: 0 } }),
  )
  upload(@UploadedFile(new ParseFilePipe()) file: Express.Multer.File): {
    bytes: number;
  } {
    return { bytes: file.size };
  }
}
