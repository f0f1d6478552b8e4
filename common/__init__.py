"""What every role shares: the scenario, messages, packet codecs and the transport."""
