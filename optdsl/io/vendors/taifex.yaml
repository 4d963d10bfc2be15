name: TAIFEX
about: The daily report. A contract's month or week is its series, and only the regular session is read.
marks: [[契約, 履約價, 買賣權]]
columns:
  date: 交易日期
  root: 契約
  series: 到期月份(週別)
  type: 買賣權
  bid: 最後最佳買價
  ask: 最後最佳賣價
constants: {style: european}
keep:
  交易時段: [一般]
