"""Asks the real oslo.policy. Takes a command as its argument and JSON on stdin, and prints JSON."""

import json
import sys
import time

from oslo_config import cfg
from oslo_policy import policy


def enforcer_for(rules):
    conf = cfg.ConfigOpts()
    conf([], default_config_files=[], default_config_dirs=[])
    return policy.Enforcer(conf, rules=policy.Rules.from_dict(rules, "default"), use_conf=False)


def judge(enforcer, cases):
    return [bool(enforcer.enforce(case["rule"], case["target"], case["creds"])) for case in cases]


def keystone_rules(_job):
    from keystone.common import policies

    return {rule.name: rule.check_str for rule in policies.list_rules()}


def verdicts(job):
    enforcer = enforcer_for(job["rules"])
    judge(enforcer, job["cases"][:100])  # Warms up, for the benchmark's sake.
    start = time.perf_counter()
    result = judge(enforcer, job["cases"])
    return {"verdicts": result, "seconds": time.perf_counter() - start}


COMMANDS = {"keystone-rules": keystone_rules, "verdicts": verdicts}

json.dump(COMMANDS[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
