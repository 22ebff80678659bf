import { parseArgs, type ParseArgsConfig } from 'node:util'

/** What a command has of its process. */
export interface Terminal {
  env: Readonly<Record<string, string | undefined>>
  /** Standard input, unless it is a keyboard, which would echo a token. */
  input: AsyncIterable<Buffer | string> | undefined
  print(text: string): void
  printError(text: string): void
  /** Stops a server. Without it, a server runs until the process ends. */
  signal?: AbortSignal
}

type Options = NonNullable<ParseArgsConfig['options']>

/** Node's own errors quote the argument, which may be a token. */
export function parseFlags<T extends Options>(
  args: string[],
  options: T,
): ReturnType<typeof parseArgs<{ options: T }>>['values'] {
  try {
    return parseArgs({ args, options }).values
  } catch {
    const known = Object.entries(options).map(
      ([name, { type }]) => `--${name}${type === 'string' ? ' VALUE' : ''}`,
    )
    throw new Error(`This command takes only ${known.join(', ')}. A token is never an argument.`)
  }
}
