import type * as jose from 'jose'

export type Jose = typeof jose

/**
 * Loads jose, which is an ES module. `require` is tried first, because Jest cannot `import` it. `require` fails
 * on some serverless hosts, and with varying errors while the app itself is importing jose, so any failure
 * falls back to `import`.
 */
export function loadJose(): Promise<Jose> {
  try {
    // eslint-disable-next-line @typescript-eslint/no-require-imports -- See above.
    return Promise.resolve(require('jose') as Jose)
  } catch {
    const imported = import('jose').catch((cause: unknown) => {
      const message =
        'passport-scoped-token: jose could not be loaded; under Jest, see docs/guides/test-your-app.md'
      throw new Error(message, { cause })
    })
    // The first ID token reports the failure. Until then, an unhandled rejection must not end the process.
    imported.catch(() => undefined)
    return imported
  }
}
