import { isUtf8 } from 'node:buffer'
import type { IncomingMessage } from 'node:http'
import { brotliDecompressSync, unzipSync } from 'node:zlib'
import { codeOf } from './network-error'

const MAX_BODY_BYTES = 1024 * 1024

/** Reads a response's body as text. The size limit applies both before and after decompression. */
export async function readBody(response: IncomingMessage): Promise<string> {
  const chunks: Buffer[] = []
  let size = 0
  for await (const chunk of response as AsyncIterable<Buffer>) {
    size += chunk.length
    if (size > MAX_BODY_BYTES) throw failure('BODY_TOO_LARGE')
    chunks.push(chunk)
  }
  // Unlike `toString`, TextDecoder drops a byte order mark, which JSON.parse would reject.
  return new TextDecoder().decode(decompress(Buffer.concat(chunks), response))
}

/** Every request asks for an uncompressed response, but some gateways compress it anyway. */
function decompress(bytes: Buffer, { headers, statusCode = 0 }: IncomingMessage): Buffer {
  const encoding = headers['content-encoding']?.toLowerCase() ?? 'identity'
  if (encoding === 'identity') return bytes
  try {
    // unzipSync reads both gzip and deflate.
    return (encoding === 'br' ? brotliDecompressSync : unzipSync)(bytes, { maxOutputLength: MAX_BODY_BYTES })
  } catch (error) {
    if (codeOf(error) === 'ERR_BUFFER_TOO_LARGE') throw failure('BODY_TOO_LARGE')
    // The header can be wrong, as when a proxy has decompressed the body. And an outage shows in the status alone.
    if (isUtf8(bytes) || statusCode >= 500 || statusCode === 429) return bytes
    throw failure('BODY_UNREADABLE')
  }
}

/** network-error.ts turns the code into a message. */
function failure(code: string): Error {
  return Object.assign(new Error(), { code })
}
