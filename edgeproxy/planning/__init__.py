"""The periodic loop: demand reports, the policy's process, and sharing and applying each plan."""
