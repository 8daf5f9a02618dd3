"""Every parser that is fuzzed, by name."""

from tests.fuzz import passport_targets, sip_targets

TARGETS = sip_targets.TARGETS | passport_targets.TARGETS
