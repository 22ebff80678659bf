"""Asks the real oslo.policy. Takes a command as its argument and JSON on stdin, and prints JSON."""

import json
import sys
import time

from oslo_config import cfg
from oslo_context import context
from oslo_policy import policy


def enforcer_for(rules):
    conf = cfg.ConfigOpts()
    conf([], default_config_files=[], default_config_dirs=[])
    return policy.Enforcer(conf, rules=policy.Rules.from_dict(rules, "default"), use_conf=False)


def token_of(user):
    """The part of a token body that the user was made from. Keystone offers it as `token`."""
    owner = {key: user[key] for key in ("id", "name", "domain")}
    if user["identity_provider"]:
        owner["OS-FEDERATION"] = {
            "groups": user["groups"],
            "identity_provider": {"id": user["identity_provider"]},
            "protocol": {"id": user["protocol"]},
        }
    return {"user": owner, "roles": [{"name": name} for name in user["roles"]], **user["scope"]}


def credentials_of(user):
    """All that oslo.context makes of keystonemiddleware's headers, and what services add to it."""
    project = user["scope"].get("project", {})
    parts = {
        "USER": user,
        "USER_DOMAIN": user["domain"],
        "PROJECT": project,
        "PROJECT_DOMAIN": project.get("domain", {}),
        "DOMAIN": user["scope"].get("domain", {}),
    }
    environ = {f"HTTP_X_{at}_{key.upper()}": part.get(key) for at, part in parts.items() for key in ("id", "name")}
    request = context.RequestContext.from_environ(environ, roles=user["roles"])
    values = {
        **request.get_logging_values(),
        **request.to_policy_values(),
        # Older names, which oslo.context has dropped and policy files still use.
        "tenant": request.project_id,
        "tenant_id": request.project_id,
        "tenant_name": request.project_name,
        # Keystone's.
        "group_ids": [group["id"] for group in user["groups"]],
        "token": token_of(user),
    }
    # On purpose, nobody here has the value None, or a flag that the user object does not hold.
    return {key: value for key, value in values.items() if value is not None and not isinstance(value, bool)}


def paths_in(value, path):
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in paths_in(item, path + [key])}
    if isinstance(value, list):
        return {found for item in value for found in paths_in(item, path)}
    return {".".join(path)}


def credential_names(job):
    return sorted(paths_in([credentials_of(user) for user in job["users"]], []) - {"request_id", "user_identity"})


def judge(enforcer, cases):
    return [bool(enforcer.enforce(case["rule"], case["target"], case["creds"])) for case in cases]


def keystone_rules(_job):
    from keystone.common import policies

    return {rule.name: rule.check_str for rule in policies.list_rules()}


def verdicts(job):
    enforcer = enforcer_for(job["rules"])
    for case in job["cases"]:
        case["creds"] = credentials_of(case["user"])
    judge(enforcer, job["cases"][:100])  # Warms up, for the benchmark's sake.
    start = time.perf_counter()
    result = judge(enforcer, job["cases"])
    return {"verdicts": result, "seconds": time.perf_counter() - start}


COMMANDS = {"keystone-rules": keystone_rules, "credential-names": credential_names, "verdicts": verdicts}

json.dump(COMMANDS[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
