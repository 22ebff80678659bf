// Compares the public API of each entry point in dist/ with its report in api-report/. With --update, rewrites the reports.
const fs = require('node:fs')
const os = require('node:os')
const path = require('node:path')
const { CompilerState, ConsoleMessageId, Extractor, ExtractorConfig } = require('@microsoft/api-extractor')
const { exports: entryPoints } = require('../../package.json')

const root = path.resolve(__dirname, '../..')
const reportFolder = path.join(__dirname, 'api-report')
const reportTempFolder = fs.mkdtempSync(path.join(os.tmpdir(), 'scoped-token-api-'))
const shouldUpdate = process.argv.includes('--update')

function configFor([entryPoint, { types }]) {
  return ExtractorConfig.prepare({
    packageJsonFullPath: path.join(root, 'package.json'),
    configObject: {
      projectFolder: root,
      mainEntryPointFilePath: path.join(root, types),
      compiler: { tsconfigFilePath: path.join(root, 'tsconfig.json') },
      newlineKind: 'lf',
      apiReport: {
        enabled: true,
        reportFileName: entryPoint === '.' ? 'index' : path.basename(entryPoint),
        reportFolder,
        reportTempFolder,
        // A signature can name a type that another entry point exports.
        includeForgottenExports: true,
      },
      messages: { compilerMessageReporting: { default: { logLevel: 'error' } } },
    },
  })
}

const configs = Object.entries(entryPoints)
  .filter(([, { types }]) => types)
  .map(configFor)
if (shouldUpdate) fs.rmSync(reportFolder, { recursive: true, force: true })
fs.mkdirSync(reportFolder, { recursive: true })
const [first, ...others] = configs
const compilerState = CompilerState.create(first, {
  additionalEntryPoints: others.map((it) => it.mainEntryPointFilePath),
})
const results = configs.map((config) =>
  Extractor.invoke(config, {
    compilerState,
    localBuild: shouldUpdate,
    printApiReportDiff: !shouldUpdate,
    // The tool's own advice names a temporary file, so only errors and the difference are shown.
    messageCallback: (message) => {
      message.handled = message.logLevel !== 'error' && message.messageId !== ConsoleMessageId.ApiReportDiff
    },
  }),
)
fs.rmSync(reportTempFolder, { recursive: true })

// A report without an entry point means that the entry point was removed.
if (results.some(({ succeeded }) => !succeeded) || fs.readdirSync(reportFolder).length !== configs.length) {
  console.error('The API differs from test/package/api-report/. If that is intended, run: npm run api-report')
  process.exitCode = 1
}
