"""A store in a bucket of S3, Google Cloud Storage or Azure Blob. See docs/internals/stores.md.

`obstore` does not survive a fork once it has made a request. So requests come only from workers, and from
processes that fork no more, such as the agent and the reporter.
"""
