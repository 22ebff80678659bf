import { ScopedTokenError } from 'passport-scoped-token'

/** A failure that this app has found itself. Its message is safe to show. */
export class AppError extends Error {
  constructor(
    readonly status: number,
    message: string,
  ) {
    super(message)
  }
}

export function notFound(): never {
  throw new AppError(404, 'There is nothing at this address.')
}

/** Returns an error that is safe to show. An unexpected one is only logged, because it can hold anything. */
export function publicError(error: unknown): AppError | ScopedTokenError {
  if (error instanceof AppError || error instanceof ScopedTokenError) return error
  // Express sets such a status for a stray % in a path, and for a body that it cannot read.
  const status = error instanceof Error && 'status' in error ? Number(error.status) : 500
  if (status >= 400 && status < 500) return new AppError(status, 'The address or the form is not valid.')
  console.error(error)
  return new AppError(500, 'Something went wrong in this app.')
}
