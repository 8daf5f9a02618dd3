"""The example scripts, with statements of a test's own in them."""

from rp_module.shipped import SHIPPED
from tests.live.servers import HOST

_PLACES = {
    "native": {"first": '\tremove_hf("Route");\n', "after the judgement": "\t# A callback skips"},
    "kemi": {
        "first": '        KSR.hdr.remove("Route")\n',
        "after the judgement": "        # A callback skips",
    },
}


def start_edited(start_proxy, policy, way, place, native, kemi, **options):
    """A drop-in that runs the statement for its way at one of the places above."""
    name = "native.cfg" if way == "native" else "router.py"
    text, mark = (SHIPPED / HOST / "examples" / name).read_text(), _PLACES[way][place]
    assert text.count(mark) == 1
    if way == "native":
        return start_proxy(
            policy, way=way, config=text.replace(mark, f"{native}\n{mark}"), **options
        )
    proxy = start_proxy(policy, way=way, started=False, **options)
    (proxy.directory / name).write_text(text.replace(mark, f"        {kemi}\n{mark}"))
    return proxy.start()
