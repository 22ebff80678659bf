#!/usr/bin/env node
import { run } from './run'

void run(process.argv.slice(2), {
  env: process.env,
  input: process.stdin.isTTY ? undefined : process.stdin,
  print: console.log,
  printError: console.error,
}).then((status) => (process.exitCode = status))
