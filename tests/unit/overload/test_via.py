"""Reading and writing the Via parameters of overload control."""

import pytest

from rp_module.overload.via import Feedback, Via, via_texts

SENT_BY = "SIP/2.0/UDP p1.example.net;branch=z9hG4bK1"


@pytest.mark.parametrize(
    ("parameters", "feedback"),
    [
        (';oc=0;oc-algo="loss";oc-validity=0', ("loss", 0, 0, None)),
        (';oc=20;oc-algo="loss";oc-validity=700;oc-seq=15.782', ("loss", 20, 700, 1578200)),
        (' ;\r\n OC = 150 ; Oc-Algo = "RATE";oc-seq=1.1', ("rate", 150, 500, 110000)),
        (';oc=20;oc-algo="loss";oc-seq=1.1;oc', ("loss", 20, 500, 110000)),
        (';oc;oc-algo="loss,rate"', None),
        (';x=";oc=20"', None),
        (";oc=20;oc-seq=1.123456", None),
        (";oc=" + "9" * 500, None),
    ],
)
def test_feedback(parameters, feedback):
    assert Via(SENT_BY + parameters).feedback() == feedback


def test_only_its_own_parameters_are_replaced():
    via = Via(f'{SENT_BY};oc;occasion="a;oc";oc-algo="loss,rate";rport')
    assert via.with_feedback(Feedback("rate", 7, 1000, 1_200_034)) == (
        f'{SENT_BY};occasion="a;oc";rport;oc=7;oc-algo="rate";oc-validity=1000;oc-seq=12.00034'
    )


def test_vias_are_found_in_every_spelling_and_never_in_the_body():
    head = 'SIP/2.0 200 OK\r\nv : a;x="1,2", b\r\nTo: c\r\nVIA:d,\r\n e\r\nVia: \udcff'
    assert list(via_texts(head + "\r\n\r\nVia: f")) == ['a;x="1,2"', "b", "d", "e", ""]
