# Daily log exchange rates from the European Central Bank. Needs no download.
_target_: torch_gtsp.data.datasets.currency
currencies: [USD, EUR, GBP, JPY, CNY, HKD, AUD, SGD, CHF]
start: "2018-07-27"
end: "2023-07-26"
