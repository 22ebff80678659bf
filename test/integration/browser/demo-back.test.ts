import { follow, useBrowser } from '../../support/browser'
import { sleep } from '../../support/harness'
import { mainText, signIn, startDemo } from '../../support/portal'

// Playwright turns the back/forward cache off by default, and these tests would then pass whatever the app does.
const open = useBrowser({ ignoreDefaultArgs: ['--disable-back-forward-cache'] })

/** Leaves the dashboard and the page of shop in the back/forward cache. */
async function browse() {
  const { url } = await startDemo()
  const page = await signIn(await open(), url, 'demo-member')
  await follow(page, 'shop', 'Project shop')
  await follow(page, 'List servers', 'Servers')
  return { page, url }
}

/** Playwright loses track of a restored page, so this asks the browser itself what it shows. */
async function expectBackToShow(page, title) {
  const devtools = await page.context().newCDPSession(page)
  const history = () => devtools.send('Page.getNavigationHistory')
  const { currentIndex, entries } = await history()
  await devtools.send('Page.navigateToHistoryEntry', { entryId: entries[currentIndex - 1].id })
  const shown = async () => {
    const now = await history().catch(() => undefined)
    return now && [now.currentIndex, now.entries[now.currentIndex].title].join(' ')
  }
  const wanted = `${currentIndex - 1} ${title}`
  for (let tries = 0; tries < 150 && (await shown()) !== wanted; tries++) await sleep(100)
  expect(await shown()).toBe(wanted)
}

test('after a logout, Back shows no private page', async () => {
  const { page } = await browse()
  await follow(page, 'Log out', 'Sign in')
  for (let step = 0; step < 3; step++) await expectBackToShow(page, 'Sign in')
})

test('Back shows no private page after a sign-in has ended without any change to the cookies', async () => {
  const { page, url } = await browse()
  const cookie = (await page.context().cookies(url)).map(({ name, value }) => `${name}=${value}`).join('; ')
  const logout = await fetch(`${url}/auth/logout`, {
    method: 'POST',
    headers: { cookie, origin: url },
    redirect: 'manual',
  })
  expect(logout.status).toBe(303)
  await expectBackToShow(page, 'Sign in')
})

test('Back still works for a user who is signed in', async () => {
  const { page } = await browse()
  await expectBackToShow(page, 'Project shop')
  await page.getByText('Your roles here').waitFor()
  expect(await mainText(page)).toContain('demo-member')
})
