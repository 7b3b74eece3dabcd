"""The parts of `auto_spider_sqn`. They are ours, not the paper's: see docs/auto.md."""
