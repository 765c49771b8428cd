"""The NTP and NTS server. The daemon publishes the time and the policy, and worker processes answer."""
