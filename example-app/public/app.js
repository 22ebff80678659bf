/* global addEventListener, document, EventSource, location */

// Back can restore a page from the browser's back/forward cache even after a logout, in spite of
// `Cache-Control: no-store`. The page is emptied first, because it stays on screen until the server responds.
addEventListener('pageshow', (event) => {
  if (!event.persisted) return
  document.body.replaceChildren()
  location.reload()
})

const live = document.querySelector('[data-stream]')
if (live) showLiveStatus(live)

function showLiveStatus(section) {
  const status = section.querySelector('[role=status]')
  let source, rows

  function report(state, text) {
    section.dataset.state = state
    if (status.textContent !== text) status.textContent = text
  }

  function stop(reason = '') {
    source.close()
    document.removeEventListener('visibilitychange', connect)
    section.querySelector('table').remove()
    report('ended', `The live status has ended. ${reason}`)
  }

  function connect() {
    source?.close()
    // Over HTTP/1.1, a browser has six connections to a site. Streams in hidden tabs would use them all up.
    if (document.hidden) return
    source = new EventSource(section.dataset.stream)
    source.addEventListener('rows', ({ data }) => {
      // The server has escaped the rows. They are replaced only if they changed, so that a link keeps its focus.
      if (data !== rows) section.querySelector('tbody').innerHTML = JSON.parse(data)
      rows = data
      report('live', 'Live')
    })
    source.addEventListener('problem', ({ data }) => report('paused', `Not up to date. ${JSON.parse(data)}`))
    source.addEventListener('end', ({ data }) => stop(JSON.parse(data)))
    source.addEventListener('error', () => {
      if (source.readyState === EventSource.CLOSED) stop()
      else report('paused', 'Reconnecting…')
    })
  }

  document.addEventListener('visibilitychange', connect)
  connect()
}
