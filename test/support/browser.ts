import { launchChromium } from '../integration/rig/browser'
import { onCleanup } from './harness'

/** One Chromium for a test file. `open()` returns a page with no cookies. */
export function useBrowser(launchOptions?) {
  let browser
  beforeAll(async () => void (browser = await launchChromium(launchOptions)))
  afterAll(() => browser?.close())
  return async function open(options?) {
    const context = await browser.newContext(options)
    onCleanup(() => context.close())
    return context.newPage()
  }
}

/** Clicks a link or a button, and waits for the page with that heading. */
export async function follow(page, label, heading) {
  await page.locator('a, button').filter({ hasText: label }).click()
  await page.getByRole('heading', { name: heading, exact: true }).waitFor()
}

export const userOn = async (page) => JSON.parse(await page.locator('pre').innerText())
