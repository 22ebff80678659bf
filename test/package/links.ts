import { existsSync, readdirSync, readFileSync } from 'node:fs'
import path from 'node:path'

// Inline links and images, reference definitions, and HTML attributes.
const LINK = /\]\(<?([^\s)>]+)|^ {0,3}\[[^\]^]+\]: +<?([^\s>]+)|\b(?:href|src)="([^"]+)"/gm

/** Returns a page's text without its code blocks. */
export const proseOf = (file) => readFileSync(file, 'utf8').replace(/^ *```[^]*?^ *```/gm, '')

/** Returns the Markdown files in a folder and below it, as paths from that folder. */
export const pagesIn = (folder) =>
  readdirSync(folder, { recursive: true, encoding: 'utf8' }).filter((it) => it.endsWith('.md'))

/** Returns a page's anchors: those that GitHub and npm make from its headings, and the explicit ones. */
function anchorsOf(file) {
  const slugs = [...proseOf(file).matchAll(/^#+ +(.*)/gm)].map(([, heading]) =>
    heading
      .toLowerCase()
      .replace(/\]\([^)]*\)|[^\p{L}\p{N} _-]/gu, '')
      .replaceAll(' ', '-'),
  )
  const explicit = [...proseOf(file).matchAll(/<a id="([^"]+)"/g)].map(([, id]) => id)
  const ofHeadings = slugs.map((slug, index) => {
    const earlier = slugs.slice(0, index).filter((other) => other === slug).length
    return earlier === 0 ? slug : `${slug}-${earlier}`
  })
  return [...ofHeadings, ...explicit]
}

/** The relative links of a folder's Markdown files that leave it or lead nowhere, as `page: link`. */
export function brokenLinks(folder) {
  return pagesIn(folder).flatMap((page) => {
    const file = path.join(folder, page)
    const isBroken = (link) => {
      const [name, anchor] = link.split('#').map(decodeURIComponent)
      const target = name ? path.resolve(path.dirname(file), name) : file
      if (!target.startsWith(folder + path.sep) || !existsSync(target)) return true
      return anchor !== undefined && target.endsWith('.md') && !anchorsOf(target).includes(anchor)
    }
    return [
      ...proseOf(file)
        .replace(/`[^`\n]*`/g, '')
        .matchAll(LINK),
    ]
      .map(([, inline, reference, html]) => inline ?? reference ?? html)
      .filter((link) => !/^[a-z]+:/.test(link) && isBroken(link))
      .map((link) => `${page}: ${link}`)
  })
}
