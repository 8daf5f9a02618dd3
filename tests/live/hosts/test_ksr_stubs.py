"""The stubs that mypy trusts, against the server's own list of its KEMI functions."""

import ast
import json
import re
import socket

import pytest

from rp_module.shipped import SHIPPED

pytestmark = pytest.mark.kamailio

_RESULTS = {"int": "int", "bool": "bool", "none": "None"}  # an xval may be of any type


def stubbed():
    tree = ast.parse((SHIPPED / "stubs" / "KSR.pyi").read_text())
    for node in tree.body:
        module = node.name[1:] if isinstance(node, ast.ClassDef) else ""
        for function in node.body if module else [node]:
            if isinstance(function, ast.FunctionDef):
                arguments = [a for a in function.args.posonlyargs if a.arg != "self"]
                types = [ast.unparse(argument.annotation) for argument in arguments]
                yield module, function.name, types, ast.unparse(function.returns)


def listed(start_proxy, tmp_path):
    answer = tmp_path / "rpc-answer"
    script = (SHIPPED / "kamailio" / "examples" / "native.cfg").read_text()
    server = tmp_path / "rpc"
    rpc = (
        'loadmodule "jsonrpcs.so"\nmodparam("jsonrpcs", "transport", 4)\n'
        f'modparam("jsonrpcs", "dgram_socket", "{server}")\n'
    )
    script = script.replace('include_file "', rpc + 'include_file "')
    start_proxy("{version: 1, namespaces: [dsn]}", way="native", config=script)
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as client:
        client.bind(str(answer))
        client.settimeout(10)
        for name in ("app_python", "app_python3", "app_python3s"):
            command = {"jsonrpc": "2.0", "id": 1, "method": f"{name}.api_list"}
            client.sendto(json.dumps(command).encode(), str(server))
            text = client.recv(1 << 20).decode()
            if "methods" in text:
                break
    # The same key stands for each function, so this is not read as JSON.
    pattern = (
        r'"ret":\s*"(\w*)",\s*"module":\s*"(\w*)",\s*"name":\s*"(\w*)",\s*"params":\s*"([^"]*)"'
    )
    return {
        (module, name): (result, params)
        for result, module, name, params in re.findall(pattern, text)
    }


def test_every_stub_matches_the_running_server(start_proxy, tmp_path):
    api = listed(start_proxy, tmp_path)
    stubs = list(stubbed())
    assert len(stubs) > 30
    for module, name, parameters, result in stubs:
        servers_result, servers_parameters = api[module, name]
        assert (", ".join(parameters) or "none") == servers_parameters, name
        assert _RESULTS.get(servers_result, result) == result, name
