"""The routes that OpenAI's and Anthropic's clients call."""
