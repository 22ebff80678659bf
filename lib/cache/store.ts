import type { Deadline } from '../model/deadline'
import type { Held, Notice } from './holding'

/** A second cache level that instances share. `redisStore` makes one; its methods are not public. */
export interface CacheStore {
  readonly kind: 'redis'
  /** @internal */
  open(context: StoreContext): SharedCache
}

/** @internal Instances hear of a logout within this time, or stop trusting what they hold. */
export const MAX_SILENCE_MS = 1000

/** @internal */
export interface StoreContext {
  /** Strategies with the same IAM hear each other's logouts. */
  baseUrl: string
  /** Only strategies with the same rules take each other's verdicts. */
  rules: string
  timeoutMs: number
  onNotice(notice: Notice): void
  /** Notices may have been missed. */
  onGap(): void
  onError(message: string): void
}

/** @internal */
export interface Checked {
  value: Held
  /** When the call that gave the value began. */
  checkedAt: number
}

/** @internal */
export interface SharedLoad {
  key: string
  deadline: Deadline
  /** How long after `checkedAt` other instances may have a use for the value. */
  keepMs: number
  /** Shows a stored value, and asks whether it is fresh enough. Absent when none can be. */
  offer: ((stored: Checked) => boolean) | undefined
  /** Asks the IAM. Gives undefined when a logout or a refusal overtook the answer. */
  produce: () => Promise<Checked | undefined>
}

/** @internal One strategy's view of the store. Its own failures are reported to `onError`, never thrown. */
export interface SharedCache {
  /** Whether every notice older than `MAX_SILENCE_MS` has been heard. */
  readonly inSync: boolean
  /** Waits briefly for unheard notices, unless the store is known to be down. */
  catchUp(): Promise<void>
  /** Gives a stored value, or has one instance produce it for all. */
  load(load: SharedLoad): Promise<Checked | undefined>
  held(family: string): Promise<{ value: Held; live: boolean }[]>
  publish(notice: Notice): Promise<void>
  isBanned(family: string): Promise<boolean>
  close(): void
}
