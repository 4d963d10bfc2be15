name: Yahoo, yfinance
about: Plain or formatted. `contractSymbol` gives the type and the expiry.
