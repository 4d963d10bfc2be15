name: ThetaData
about: Version 2, as CSV or JSON
rows: response.ticks
header: header.format
marks: [[ms_of_day]]
columns: {time: ms_of_day}
scales: {strike: 1000}
