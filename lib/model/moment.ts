/** A time on both clocks: the wall clock can be set back, and the monotonic one stops while a machine sleeps. */
export class Moment {
  readonly #monotonic: number

  constructor(readonly wall = Date.now()) {
    this.#monotonic = performance.now() - Math.max(0, Date.now() - wall)
  }

  get ageMs(): number {
    return Math.max(Date.now() - this.wall, performance.now() - this.#monotonic)
  }
}
