name: tvrestore
display_name: tvrestore
contributions:
  commands:
    - id: tvrestore.deblur
      title: Deblur a layer
      python_name: tvrestore.napari.widget:DeblurWidget
  widgets:
    - command: tvrestore.deblur
      display_name: Deblur
