"""Asks the real oslo.policy. Takes a command as its argument and JSON on stdin, and prints JSON."""

import json
import sys
import time

from keystoneauth1 import access
from keystonemiddleware.auth_token._request import _AuthTokenRequest
from oslo_config import cfg
from oslo_context import context
from oslo_policy import policy


def enforcer_for(rules):
    conf = cfg.ConfigOpts()
    conf([], default_config_files=[], default_config_dirs=[])
    return policy.Enforcer(conf, rules=policy.Rules.from_dict(rules, "default"), use_conf=False)


def token_of(user):
    """Returns the token body that describes this normalized user. Keystone's policies see it as `token`."""
    owner = {key: user[key] for key in ("id", "name", "domain")}
    if user["identity_provider"]:
        owner["OS-FEDERATION"] = {
            "groups": user["groups"],
            "identity_provider": {"id": user["identity_provider"]},
            "protocol": {"id": user["protocol"]},
        }
    return {"user": owner, "roles": [{"name": name} for name in user["roles"]], **user["scope"]}


def access_info_of(user):
    return access.create(body={"token": {"methods": ["token"], **token_of(user)}})


def credentials_of(user, service=None):
    """Returns the credentials that an OpenStack service would have, by way of keystonemiddleware and oslo.context."""
    headers = _AuthTokenRequest.blank("/")
    # keystonemiddleware sets the service's headers last, which replaces the user's system_scope with the
    # service's. We always use the user's, so the order is reversed here. docs/reference/policies.md says so.
    if service:
        headers.set_service_headers(access_info_of(service))
    headers.set_user_headers(access_info_of(user))
    request = context.RequestContext.from_environ(headers.environ)
    values = {
        **request.get_logging_values(),
        **request.to_policy_values(),
        # Older names, which oslo.context has dropped and policy files still use.
        "tenant": request.project_id,
        "tenant_id": request.project_id,
        "tenant_name": request.project_name,
        # Credentials that only Keystone adds.
        "group_ids": [group["id"] for group in user["groups"]],
        "token": token_of(user),
    }
    # Two documented differences: our credentials are never None, and we have no flags such as is_admin.
    return {key: value for key, value in values.items() if value is not None and not isinstance(value, bool)}


def paths_in(value, path):
    if isinstance(value, dict):
        return {found for key, item in value.items() for found in paths_in(item, path + [key])}
    if isinstance(value, list):
        return {found for item in value for found in paths_in(item, path)}
    return {".".join(path)}


def credential_names(job):
    return sorted(paths_in([credentials_of(**caller) for caller in job["callers"]], []) - {"request_id", "user_identity"})


def enforce_all(enforcer, cases):
    return [bool(enforcer.enforce(case["rule"], case["target"], case["creds"])) for case in cases]


def keystone_rules(_job):
    from keystone.common import policies

    return {rule.name: rule.check_str for rule in policies.list_rules()}


def decisions(job):
    enforcer = enforcer_for(job["rules"])
    for case in job["cases"]:
        case["creds"] = credentials_of(case["user"], case.get("service"))
    enforce_all(enforcer, job["cases"][:100])  # Warms up, because the benchmark uses the time.
    start = time.perf_counter()
    result = enforce_all(enforcer, job["cases"])
    return {"decisions": result, "seconds": time.perf_counter() - start}


COMMANDS = {"keystone-rules": keystone_rules, "credential-names": credential_names, "decisions": decisions}

json.dump(COMMANDS[sys.argv[1]](json.load(sys.stdin)), sys.stdout)
